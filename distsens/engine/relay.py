"""The process that talks to Ray for the driver. `python -m distsens.engine.relay ADDRESS` joins a cluster.

When a head dies, Ray blocks every process that is connected to it and then ends that process. With the connection
held here, the user's process sees only a closed pipe. It also keeps its environment and its signal handlers, which Ray
would change. Requests come on standard input from `relayed.RelayedPool`, and answers go to standard output.
"""

import os
import sys
import threading
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import IO, Any

from distsens.engine.connection import how_to_watch, join
from distsens.engine.messages import Parcel, call, listen, send
from distsens.errors import InputError, RunError

LEAVE_SECONDS = 5


def serve(connect: Callable[[list[str]], str | None], end: Callable[[], None]) -> None:
    """Answers the driver until it closes its pipe, however it comes to do that.

    `connect` is given the folders that actors may import from, and returns the dashboard's address. `end` is called
    from another thread when the driver has gone, and must end this process even if Ray is blocking it.
    """
    incoming, outgoing = _take_standard_streams()
    requests: SimpleQueue[tuple[Any, ...]] = SimpleQueue()

    def receive(message: tuple[Any, ...]) -> None:
        requests.put(message)
        if message[0] == "closed":
            end()

    listen(incoming, receive)
    try:
        _answer(requests, partial(send, outgoing), connect)
    except (InputError, RunError) as error:
        send(outgoing, "raise", Parcel.of(error), "")
    except Exception as error:  # Ray raises many kinds
        send(outgoing, "closed", str(error).strip().rpartition("\n")[2] or type(error).__name__)


def _answer(
    requests: SimpleQueue[tuple[Any, ...]], reply: Callable[..., None], connect: Callable[[list[str]], str | None]
) -> None:
    import ray

    from distsens.engine.actors import ActorPool

    if (opening := requests.get())[0] == "closed":
        return
    _, size, roles, initialise, import_folders, gpus = opening
    for text in how_to_watch(connect(import_folders)):
        reply("say", text)
    pool = ActorPool(size, roles, partial(call, initialise), partial(reply, "say"), gpus)
    reply("state", pool.idle(), [])
    while True:
        match requests.get():
            case "store", number, parcel:
                pool.store(number, parcel)
                parcel = None
            case "forget", number:
                pool.forget(number)
            case "start", worker, title, packed, numbers:
                pool.send(worker, title, packed, numbers)
            case ("is_up",):
                pool.is_up()
                reply("state", pool.idle(), [])
            case "wait", backlog:
                try:
                    replies = pool.replies(backlog)
                except Exception as error:
                    if not isinstance(error.__cause__, ray.exceptions.RayTaskError):
                        raise
                    # The task is at fault and not Ray, so the pool goes on.
                    reply("raise", Parcel.of(error), str(error.__cause__))
                else:
                    reply("state", pool.idle(), replies)
            case _:
                pool.close()
                ray.shutdown()
                return


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Keeps the pipes to the driver away from Ray, whose processes would hold them open and print into them."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return pipes


if __name__ == "__main__":
    serve(partial(join, sys.argv[1]), lambda: threading.Timer(LEAVE_SECONDS, os._exit, [0]).start())
    os._exit(0)
