import math

import numpy as np
import pytest

from rt.core.samples import SAMPLE
from rt.io.can.database import load_database
from rt.io.can.decoder import Decoder


@pytest.fixture
def database(tmp_path):
    """Loads the text of a database."""

    def load(text, name="test.dbc"):
        path = tmp_path / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_database([path])

    return load


class Reader(Decoder):
    """Decodes every signal of some messages, and gives the values by name."""

    def __init__(self, *messages, channel=0, source_address=None):
        super().__init__()
        self.signals = [signal for message in messages for signal in message.signals.values()]
        for index, signal in enumerate(self.signals):
            self.add(channel, signal, index, source_address)
        for message in messages:
            self.protect(channel, message, message.protection)

    def read(self, frame):
        samples = np.frombuffer(self.decode(frame), SAMPLE)
        return {
            self.signals[index].short_name: None if math.isnan(value) else value
            for index, value in zip(samples["index"], samples["value"].tolist(), strict=True)
        }


@pytest.fixture(scope="session")
def reader():
    return Reader
