from typing import ClassVar


class ShardSetError(Exception):
    """An error of the sidecar, or a failure to reach it. `code` and `class_` are those of the sidecar's API."""

    class_: ClassVar[str]
    request_id: str | None = None
    """Finds the call in the sidecar's access log and traces, if it gave one."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.code}: {self.detail}"


class RetryableError(ShardSetError):
    """It may succeed if it is tried again."""

    class_ = "retryable"


class PermanentError(ShardSetError):
    """Do not simply try it again."""

    class_ = "permanent"


class StaleOwnerError(ShardSetError):
    """This pod may not act for the key. Stop, and drop what you have read of it."""

    class_ = "stale_owner"


class OutcomeUnknownError(PermanentError):
    """The call may have reached the app, or the write may have been stored."""


class HoldEndedError(PermanentError):
    """A hold ended before its work did."""


class NoCallError(LookupError):
    """`current_call()` was used outside a routed call."""


class ForbiddenError(Exception):
    """The middleware answers it with 403."""


def error_of(code: str, class_: str, detail: str) -> ShardSetError:
    by_code = {"outcome_unknown": OutcomeUnknownError, "hold_ended": HoldEndedError}
    by_class = {"retryable": RetryableError, "stale_owner": StaleOwnerError}
    return (by_code.get(code) or by_class.get(class_, PermanentError))(code, detail)
