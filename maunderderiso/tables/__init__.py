"""Any file or data frame to checked columns; settings; limits. It knows no model."""
