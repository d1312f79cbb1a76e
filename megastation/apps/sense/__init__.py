"""Micro-Doppler sensing from channel estimates."""
