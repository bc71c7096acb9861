"""What XLA needs to be fast. Nothing here knows of sampling."""
