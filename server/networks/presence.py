"""Whether a member is online, judged by its requests. It is never stored, so a restart forgets it."""

from dataclasses import dataclass

_RECENT_SECONDS = 30.0
_BETWEEN_POLLS_SECONDS = 2.0  # a poll may last longer than a request stays recent, and the next follows at once


@dataclass
class Presence:
    """Times are in seconds since 1970. `seen` is when the latest request began."""

    seen: float | None = None
    _open_requests: int = 0
    _online_until: float = 0.0

    def arrive(self, now: float) -> None:
        self.seen, self._online_until = now, now + _RECENT_SECONDS
        self._open_requests += 1

    def leave(self, now: float) -> None:
        self._online_until = max(self._online_until, now + _BETWEEN_POLLS_SECONDS)
        self._open_requests -= 1

    def is_online(self, now: float) -> bool:
        return self._open_requests > 0 or now < self._online_until
