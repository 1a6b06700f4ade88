"""What points are transported onto."""
