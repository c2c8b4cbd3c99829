"""What a reader has to tell the user about a source."""

import threading

MAX_NOTES = 20


class Notes:
    """Short sentences, each kept once however often it is said. Safe between threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.sentences: tuple[str, ...] = ()

    def add(self, sentence: str) -> None:
        with self._lock:
            if sentence not in self.sentences:
                self.sentences = (*self.sentences, sentence)[-MAX_NOTES:]
