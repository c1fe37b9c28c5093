"""What a job has to say while it works."""

import logging

logger = logging.getLogger("fwerapprox")
logger.addHandler(logging.NullHandler())


class Journal:
    """Keeps a job's notes and warnings for OUT.log and OUT.json, and logs them as they come."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.warnings: list[str] = []

    def note(self, text: str) -> None:
        self.lines.append(text)
        logger.info(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.lines.append(f"Warning: {text}")
            logger.warning(text)
