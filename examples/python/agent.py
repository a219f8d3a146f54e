"""A Probewise agent that serves one probe, `cache_ping`, with a TCP connection."""

import asyncio
import random
import sys

import grpc
from probewise.v1 import agent_pb2 as pb
from probewise.v1.agent_pb2_grpc import AgentServiceStub

KEEPALIVE = [("grpc.keepalive_time_ms", 15_000), ("grpc.http2.max_pings_without_data", 0)]


async def measure(request: pb.ProbeRequest) -> pb.ProbeResult:
    """What the target did is a reading. What went wrong on our side is an error."""
    result = pb.ProbeResult(request_id=request.request_id)
    try:
        host, port = request.target.rsplit(":", 1)
        async with asyncio.timeout(request.timeout.ToTimedelta().total_seconds()):
            _, connection = await asyncio.open_connection(host, int(port))
        connection.close()
        result.number = 1
    except ConnectionRefusedError:
        result.number = 0
    except TimeoutError:
        result.timed_out = True
    except (OSError, ValueError, OverflowError) as error:
        result.error = str(error)
    return result


async def work(channel: grpc.aio.Channel) -> None:
    stream = AgentServiceStub(channel).Work()
    writing = asyncio.Lock()
    running: dict[int, asyncio.Task[None]] = {}

    async def answer(request: pb.ProbeRequest) -> None:
        result = await measure(request)
        # Cancelling a write would cancel the whole stream.
        del running[request.request_id]
        async with writing:
            await stream.write(pb.WorkRequest(result=result))

    await stream.write(pb.WorkRequest(hello=pb.Hello(name="python", probes=["cache_ping"], max_in_flight=8)))
    async with asyncio.TaskGroup() as tasks:
        async for message in stream:
            if message.HasField("probe"):
                running[message.probe.request_id] = tasks.create_task(answer(message.probe))
            elif message.HasField("cancel") and (task := running.pop(message.cancel.request_id, None)):
                task.cancel()


async def main(server: str) -> None:
    while True:
        try:
            async with grpc.aio.insecure_channel(server, KEEPALIVE) as channel:
                await work(channel)
        except* (grpc.RpcError, asyncio.InvalidStateError) as errors:
            print(f"disconnected: {errors.exceptions[0]}", file=sys.stderr)
        await asyncio.sleep(random.uniform(1, 3))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7451"))
