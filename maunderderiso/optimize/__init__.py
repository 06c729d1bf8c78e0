"""Descent, verdict, rescue and standard errors. It knows no integral."""
