"""The real faults that the shop can be given. They are written from what goes wrong in such a system."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

from processes import fetch, wait_until
from service import frozen, redis_with, stopped
from shop import APPS, Shop

Injection = Callable[[], AbstractContextManager[object]]

PAIRS = (
    ("cache is dead", "database is dead"),
    ("app1 is dead", "payments is dead"),
    ("edge is dead", "sessions is dead"),
    ("settings1 is dead", "gateway is dead"),
    ("app1 is dead", "balancer is dead"),
    ("app4 has a bad release", "cache is dead"),
)


@dataclass(frozen=True)
class Fault:
    name: str
    # The components that a verdict should name. For a broken path, that is the caller.
    culprits: frozenset[str]
    injections: tuple[Injection, ...]
    # Whether it spoils only some requests, so that chance has a say in the verdict.
    is_partial: bool = False

    @contextmanager
    def injected(self) -> Iterator[None]:
        with ExitStack() as stack:
            for injection in self.injections:
                stack.enter_context(injection())
            yield


def all_faults(shop: Shop) -> list[Fault]:
    singles = {fault.name: fault for fault in outages(shop) + misbehaviour(shop) + partial_faults(shop)}
    pairs = [(singles[first], singles[second]) for first, second in PAIRS]
    both = [Fault(f"{a.name}, {b.name}", a.culprits | b.culprits, a.injections + b.injections) for a, b in pairs]
    return [*singles.values(), *both]


def of_one(name: str, injection: Injection, is_partial: bool = False) -> Fault:
    """`name` begins with the culprit."""
    return Fault(name, frozenset([name.split()[0]]), (injection,), is_partial)


def outages(shop: Shop) -> list[Fault]:
    def kill(name: str) -> Injection:
        return partial(stopped, shop.programs[name])

    plain = ["edge", "balancer", "app1", "pooler", "database", "sessions", "cache", "gateway", "payments"]
    return [
        *(of_one(f"{name} is dead", kill(name)) for name in plain),
        *(of_one(f"{name} is frozen", partial(frozen, shop.programs[name])) for name in plain),
        # nginx remembers a name for a second, and etcd may first have to elect a leader.
        Fault("names is dead", frozenset(["names"]), (kill("names"), partial(until_checkout, shop, False))),
        Fault("settings1 is dead", frozenset(["settings1"]), (kill("settings1"), partial(until_checkout, shop, True))),
        Fault(
            "settings loses its quorum", frozenset(["settings1", "settings2"]), (kill("settings1"), kill("settings2"))
        ),
        Fault("two replicas are dead", frozenset(["app2", "app3"]), (kill("app2"), kill("app3"))),
    ]


def misbehaviour(shop: Shop) -> list[Fault]:
    def configured(name: str, **changes: object) -> Injection:
        return partial(reconfigured, shop, name, changes)

    def redis(setting: str) -> Injection:
        return partial(redis_with, shop.programs["sessions"], setting)

    return [
        Fault("all replicas have a bad release", frozenset(APPS), tuple(configured(app, failures=1) for app in APPS)),
        of_one("app4 has a bad release", configured("app4", failures=1)),
        of_one("app3 is slow", configured("app3", delay=0.4)),
        of_one("database is slow", partial(trigger, shop, "PERFORM pg_sleep(0.3);")),
        of_one("database refuses writes", partial(trigger, shop, "RAISE 'no space left on device';")),
        of_one("sessions wants a password", redis("requirepass secret")),
        of_one("sessions is out of memory", redis("maxmemory 1")),
        of_one("payments has lost its files", partial(without_page, shop)),
        of_one("gateway forbids all", configured("gateway", rule="deny all;")),
        of_one("gateway cannot reach payments", configured("gateway", payments=shop.nowhere)),
        of_one("edge cannot reach balancer", configured("edge", balancer=shop.nowhere)),
        of_one("app2 cannot reach pooler", configured("app2", pooler=shop.nowhere)),
    ]


def partial_faults(shop: Shop) -> list[Fault]:
    unlucky: dict[str, object] = {"rule": "if ($unlucky) { return 503; }"}
    injections: dict[str, Injection] = {
        "app5 fails 40%": partial(reconfigured, shop, "app5", {"failures": 0.4}),
        "gateway fails 30%": partial(reconfigured, shop, "gateway", unlucky),
        "database fails 25%": partial(trigger, shop, "IF random() < 0.25 THEN RAISE 'deadlock'; END IF;"),
        "payments flaps": partial(flapping, shop),
    }
    return [of_one(name, injection, is_partial=True) for name, injection in injections.items()]


def can_check_out(shop: Shop) -> bool:
    try:
        fetch(f"http://127.0.0.1:{shop.ports['edge']}/checkout")
    except OSError:
        return False
    return True


@contextmanager
def until_checkout(shop: Shop, works: bool) -> Iterator[None]:
    wait_until("the fault to settle", lambda: can_check_out(shop) == works)
    yield


@contextmanager
def reconfigured(shop: Shop, name: str, changes: dict[str, object]) -> Iterator[None]:
    def apply(**changes: object) -> None:
        shop.configure(name, **changes)
        if name not in APPS:
            shop.programs[name].stop()
            shop.programs[name].start()

    apply(**changes)
    yield
    apply()


@contextmanager
def trigger(shop: Shop, body: str) -> Iterator[None]:
    shop.sql(f"CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body} RETURN NEW; END $$")
    shop.sql("CREATE TRIGGER t BEFORE INSERT ON visits FOR EACH ROW EXECUTE FUNCTION f()")
    yield
    shop.sql("DROP FUNCTION f CASCADE")


@contextmanager
def without_page(shop: Shop) -> Iterator[None]:
    page = shop.directory / "pages/charge"
    page.unlink()
    yield
    page.write_text("paid")


@contextmanager
def flapping(shop: Shop) -> Iterator[None]:
    """Payments work for a second and fail for a second."""
    is_over = threading.Event()

    def flap() -> None:
        while not is_over.wait(1):
            with without_page(shop):
                is_over.wait(1)

    thread = threading.Thread(target=flap, daemon=True)
    thread.start()
    yield
    is_over.set()
    thread.join()
