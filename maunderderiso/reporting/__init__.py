"""The page, the figures' style, the results folder and saved JSON. It knows no model."""
