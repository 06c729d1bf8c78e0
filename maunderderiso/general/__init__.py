"""`marginalize`, and the fitted result that the neighbouring models share."""
