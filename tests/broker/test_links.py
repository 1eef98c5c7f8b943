"""The MQTT link on both brokers, and the embedded broker against Mosquitto's own clients."""

import asyncio

import pytest

from broker.embedded import EmbeddedBroker
from broker.endpoint import Endpoint
from broker.link import BrokerError, Will
from broker.mqtt import MqttLink
from broker.servers import free_port
from tests.support.processes import until


@pytest.fixture
async def embedded():
    server = EmbeddedBroker()
    await server.start()
    yield server
    await server.stop()


@pytest.fixture(params=["embedded", "mosquitto"])
async def server(request, embedded, start_mosquitto):
    return embedded if request.param == "embedded" else await start_mosquitto()


async def test_a_link_comes_back_after_the_broker_restarts(server, stack):
    link, heard = await stack.listen(Endpoint(url=server.url), "a/+")
    await server.stop()
    await until(lambda: not link.connected)
    link.publish("a/lost", b"")
    await server.start()
    await until(lambda: link.connected)
    link.publish("a/b", b"x" * 200_000)
    await until(lambda: heard)
    assert heard == [("a/b", b"x" * 200_000)]


async def test_a_stored_command_is_ignored_but_a_stored_status_is_read(server, stack):
    sender, echoed = await stack.listen(Endpoint(url=server.url))
    for topic in ("command", "status"):
        sender.publish(topic, b"old", retain=True)
    await until(lambda: len(echoed) == 2)
    link, heard = MqttLink(Endpoint(url=server.url)), []
    link.subscribe("command", lambda topic, _: heard.append(topic))
    link.subscribe("status", lambda topic, _: heard.append(topic), retained=True)
    await link.open_or_fail()
    await until(lambda: heard)
    await link.close()
    assert heard == ["status"]


async def test_the_will_is_published_when_a_link_is_lost(server, stack):
    _, heard = await stack.listen(Endpoint(url=server.url))
    link = MqttLink(Endpoint(url=server.url))
    link.will = Will("status", b"gone")
    await link.open_or_fail()
    link._release_socket()  # as when its process is killed
    await until(lambda: heard)
    assert heard[0] == ("status", b"gone")
    await link.close()


async def test_behind_a_full_socket_only_the_newest_message_waits(server, stack):
    link, heard = await stack.listen(Endpoint(url=server.url))
    if server.__class__.__name__ == "Mosquitto":
        server._process.send_signal(19)  # SIGSTOP; the embedded one is stopped by not yielding
    for number in range(2000):
        link.publish("value", b"%06d" % number * 10_000)
    if server.__class__.__name__ == "Mosquitto":
        server._process.send_signal(18)
    await until(lambda: heard and heard[-1][1].startswith(b"001999"))
    assert len(heard) < 500


@pytest.mark.parametrize("qos", ["0", "1", "2"])
async def test_mosquittos_clients_can_use_the_embedded_broker(qos, embedded, tool):
    where = ["-h", "127.0.0.1", "-p", str(embedded.port), "-q", qos]
    publisher = await asyncio.create_subprocess_exec(
        tool("mosquitto_pub"), *where, "-r", "-t", "a/b", "-m", "hello"
    )
    assert await publisher.wait() == 0
    subscriber = await asyncio.create_subprocess_exec(
        tool("mosquitto_sub"),
        *where,
        "-t",
        "a/#",
        "-C",
        "1",
        "-W",
        "10",
        "-v",
        stdout=asyncio.subprocess.PIPE,
    )
    assert (await subscriber.communicate())[0] == b"a/b hello\n"


async def test_the_embedded_broker_is_on_loopback_and_outlives_junk(embedded, stack):
    assert embedded._server.sockets[0].getsockname()[0] == "127.0.0.1"
    for junk in (b"GET / HTTP/1.1\r\n\r\n" * 10, b"\x30\xff\xff\xff\xff\xff", b"\x10\x01\x00"):
        reader, writer = await asyncio.open_connection("127.0.0.1", embedded.port)
        writer.write(junk)
        assert await asyncio.wait_for(reader.read(), 5) == b""
        writer.close()
    link, _ = await stack.listen(Endpoint(url=embedded.url))
    assert link.connected


async def test_a_tool_is_told_at_once_that_no_broker_is_there():
    with pytest.raises(BrokerError, match="connection refused"):
        await MqttLink(Endpoint(url=f"mqtt://127.0.0.1:{free_port()}")).open_or_fail()
