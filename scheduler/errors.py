"""How a policy's faults are reported."""


class PolicyError(ValueError):
    """A policy raised, stalled, or gave an answer that cannot be followed."""


def failure(policy: str, subject: object, error: Exception) -> PolicyError:
    if isinstance(error, PolicyError):
        return PolicyError(f"policy {policy} {error}")
    return PolicyError(f"policy {policy} raised {type(error).__name__} on {subject}: {error}")
