"""A PHY whose functional split moves while it runs."""
