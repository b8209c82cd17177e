"""The mathematics. Nothing here knows of estimators."""
