"""O-RAN's 7.2x fronthaul: eCPRI messages, and the slots that they carry."""
