"""Figures and HTML reports. Drawing needs the `report` extra, which `pages` loads only then."""
