"""What is estimated before the image: noise, echo, delays, coils, maps and phase."""
