"""What `megastation` exports."""
