"""General control and filtering blocks."""
