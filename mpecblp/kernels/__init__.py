"""Native code for lowered graphs: its generation, its cache, and when it is used."""
