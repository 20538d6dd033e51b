"""What an image holds at a position: taps, padding, footprints, and the image's gradient."""
