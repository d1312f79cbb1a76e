"""Standard 5G NR: parameter objects, and the reference signal processing of its channels."""
