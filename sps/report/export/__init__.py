"""What `sps export` hands to other tools."""
