"""How long a frame that an adapter has taken waits for its answer, to the nanosecond."""

import pytest

from rt.io.can.frames import pack_frame
from rt.io.sending import Echo, Reply
from rt.live.gateway.delivery import InFlight, MessageState, Outgoing, Taken
from rt.live.ipc.shared import MS
from tests.live.fakes import START, FakeAdapter


class Flight:
    """The test gives the answers. An adapter that acknowledges has done so once already."""

    def __init__(self, kind):
        self.adapter, self.message, self.now = FakeAdapter(None, kind), MessageState(None), START
        self.sent, self.lost, self.writing = [], [], False
        self.frames = InFlight(self.adapter, self.sent.append, lambda: self.lost.append(self.now))
        if kind == "acknowledging":
            self.take()
            self.answer(Reply.ACCEPTED)
            self.sent.clear()

    def take(self, count=1, of_message=True):
        for _ in range(count):
            before, frame = self.message.last_taken, pack_frame(0, 0x200, b"\1")
            self.message.last_taken = frame
            message = self.message if of_message else None
            self.frames.add(Taken(message, Outgoing(frame, 0), self.now, before))
        self.jump(0)

    def answer(self, reply):
        self.adapter.replies.append(reply)
        self.jump(0)

    def jump(self, duration):
        self.now += duration
        self.frames.settle(self.now, lambda: self.writing)

    def wait(self, ms):
        for _ in range(ms // 4):
            self.jump(4 * MS)


def test_frames_of_an_adapter_without_answers_are_all_sent_at_once():
    (flight := Flight("plain")).take(3)
    assert len(flight.sent) == 3


def test_silence_for_over_100_ms_means_sent_and_is_no_failure():
    (flight := Flight("silent")).take()
    flight.wait(100)
    assert flight.frames.recent() and not flight.sent
    flight.jump(1)
    assert flight.sent and not flight.message.last_failure


def test_a_stall_counts_for_16_ms_of_that():
    (flight := Flight("silent")).take()
    for _ in range(6):
        flight.jump(900 * MS)
    flight.jump(4 * MS)
    assert not flight.sent


@pytest.mark.parametrize("backlog", [False, True])
def test_an_acknowledgement_may_take_half_a_second(backlog):
    (flight := Flight("acknowledging")).take()
    flight.adapter.has_backlog = lambda: backlog
    flight.wait(500)
    flight.jump(1)
    assert (flight.sent, flight.lost) == ([], [START + 500 * MS + 1])


@pytest.mark.parametrize(
    ("kind", "answer"),
    [("echo", Echo(0x200, 0, b"\1")), *(("acknowledging", each) for each in Reply)],
)
def test_a_message_is_failing_from_100_ms_without_an_answer_until_one_comes(kind, answer):
    (flight := Flight(kind)).take()
    flight.wait(100)
    flight.jump(1)
    flight.writing = True
    flight.answer(answer)
    flight.wait(20)
    assert flight.message.first_failure == flight.message.last_failure == START + 100 * MS + 1
    assert not flight.adapter.replies


def test_an_echo_that_awaits_the_end_of_a_write_holds_up_no_other_verdict():
    (flight := Flight("echo")).take()
    flight.writing = True
    flight.answer(Echo(0x300, 0, b""))
    flight.wait(104)
    assert flight.message.last_failure and not flight.sent
    flight.frames.close(flight.now)
    assert (len(flight.sent), len(flight.lost)) == (1, 1)


def test_no_more_than_1024_echoes_are_awaited():
    (flight := Flight("echo")).take(1025)
    assert len(flight.lost) == 1


@pytest.mark.parametrize("of_message", [False, True])
def test_a_late_refusal_takes_back_no_counter_that_a_later_frame_has_followed(of_message):
    (flight := Flight("acknowledging")).take(2, of_message)
    newest = flight.message.last_taken
    flight.answer(Reply.REFUSED)
    assert flight.message.last_taken is newest


def test_a_command_ends_a_row_of_safe_frames_and_any_frame_ends_a_failure():
    message = MessageState(None)
    message.refusal = "Invalid argument"
    message.note_failure(START)
    for safe in (True, True, False, True):
        message.note_sent(safe)
    assert (message.safe_in_a_row, message.refusal, message.first_failure) == (1, "", 0)
