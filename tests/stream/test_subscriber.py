"""A subscriber under asyncio."""

import asyncio

import pytest

from streamqt.stream import Producer, Server, Subscriber
from tests.stream.rig import PATIENCE_S, random_plan

PLAN = random_plan()


class Proactor(asyncio.SelectorEventLoop):
    """Like Windows' default loop, it cannot watch a descriptor."""

    def add_reader(self, *_):
        raise NotImplementedError


@pytest.mark.parametrize("loop", [asyncio.new_event_loop, Proactor])
def test_async_for_gets_every_shot_through_cancellations_and_ends_on_close(loop):
    async def follow(subscriber, shots):
        async for topic, fields in subscriber:
            if topic == "physical" and fields["final"]:
                shots.put_nowait(fields["shot"])

    async def main(server, producer):
        async with Subscriber(server.output, "event") as quiet:
            assert await quiet.receive_async(0.01) is None
        async with Subscriber(server.output, ["physical", "status"]) as subscriber:
            assert (await subscriber.receive_async(PATIENCE_S))[0] == "status"
            shots = asyncio.Queue()
            for shot in range(5):
                task = asyncio.create_task(follow(subscriber, shots))
                await asyncio.sleep(0.01)
                task.cancel()
                producer.send_shot(PLAN.signal([1, 0, 0]), shot=shot)
                await asyncio.wait([task])
            task = asyncio.create_task(follow(subscriber, shots))
            assert [await asyncio.wait_for(shots.get(), PATIENCE_S) for _ in range(5)] == list(range(5))
        await asyncio.wait_for(task, PATIENCE_S)

    with (
        Server(PLAN, 0.01) as server,
        Producer(server.input, timeout_s=PATIENCE_S) as producer,
        asyncio.Runner(loop_factory=loop) as runner,
    ):
        runner.run(main(server, producer))
