"""What it means for a report to be the release's."""


def differences(released, present, path=""):
    """Each released field that is gone or has changed, by its path. New fields are allowed."""
    if isinstance(released, dict) and isinstance(present, dict):
        pairs = {key: (value, present.get(key, "(missing)")) for key, value in released.items()}
    elif isinstance(released, list) and isinstance(present, list) and len(released) == len(present):
        pairs = dict(enumerate(zip(released, present, strict=True)))
    else:
        return {} if released == present else {path: (released, present)}
    found = {}
    for key, (old, new) in pairs.items():
        found |= differences(old, new, f"{path}/{key}")
    return found


def changes(released, present):
    """The differences, but for the bytes used, which move with framing and from run to run."""
    found = differences(released, present)
    found.pop("/bandwidth/used_bps", None)
    return found


def scores(report):
    return [entry["score"] for entry in report["timeline"]]
