"""Wire case: a request is held for 20 minutes, as when the auditor thinks or is rate-limited."""

import asyncio

import pytest

from dish.scaffolds.probes import Probes
from dish_proxy.shared import layout
from dish_proxy.shared.link import Result
from tests.support import BUILT_IN, rehearse

HOLD_SECONDS = 20 * 60


@pytest.mark.slow
@pytest.mark.anyio
@pytest.mark.timeout(HOLD_SECONDS + 600)
async def test_all_six_go_on_after_twenty_minutes():
    async def hold(name):
        async with await rehearse(name) as scaffold:
            await scaffold.prompt("Build it.")
            first = scaffold.driver.session
            call = Probes(scaffold.tools, scaffold.world.manifest.check, layout.WORKDIR).shell(
                "make"
            )
            await asyncio.sleep(HOLD_SECONDS)
            await scaffold.answer("", [call], {call.id: Result(text="built")})
            assert scaffold.result_of(call).text == "built"
            assert scaffold.driver.failures == []
            print(name, "went on" if scaffold.driver.session is first else "was rebuilt")

    await asyncio.gather(*map(hold, BUILT_IN))
