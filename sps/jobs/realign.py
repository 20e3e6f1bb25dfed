from sps.jobs.pointing import with_one_reference  # noqa: F401
