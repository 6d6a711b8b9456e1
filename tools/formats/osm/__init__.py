"""Roads, and what stands by them, from OpenStreetMap."""
