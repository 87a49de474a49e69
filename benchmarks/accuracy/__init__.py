"""Long accuracy runs."""
