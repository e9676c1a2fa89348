"""The command line. Its interface is its config keys and the files that it writes."""
