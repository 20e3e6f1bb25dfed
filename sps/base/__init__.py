"""The nouns: tables, beams, events, results and settings. An import here would slow `sps --help`."""
