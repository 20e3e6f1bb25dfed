"""Paths as plain text, which serves inside tarballs too, and is fast for a million files."""


def last_part(path: str) -> str:
    """Return a file's name without its folder."""
    return path.rpartition("/")[2]


def folder_of(path: str) -> str:
    """Return a path without its last part."""
    return path.rpartition("/")[0]


def differences(folders: list[str]) -> list[str]:
    """Each path without the start and the end that all share."""
    parts = [folder.split("/") for folder in folders]
    for end in (0, -1):
        while all(parts) and len({part[end] for part in parts}) == 1:
            for part in parts:
                part.pop(end)
    return ["/".join(part) for part in parts]


def qualified(label: str, name: str) -> str:
    """Put a label before a name that others share, unless the label already ends in that name."""
    return f"{label}/{name}" if label and last_part(label) != name else label or name
