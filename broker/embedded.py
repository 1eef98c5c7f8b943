"""A broker that needs no installing, for simulations on loopback only.

Run as `python -m broker.embedded PORT`. It ends when its standard input does.
"""

import asyncio
import logging
import os
import sys

from amqtt.broker import Broker


async def serve(port: int) -> None:
    await Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    ).start()
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)  # it keeps nothing, and amqtt's own shutdown waits for clients


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(serve(int(sys.argv[1])))
