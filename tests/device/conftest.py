import pytest


@pytest.fixture(params=["cuda", "mps"])
def rules(request):
    """The strictest settings of either kind of GPU."""
    # Imported here, so that a failed build is reported by the tests and not by pytest's start.
    from tests.device import standin

    with standin.strict_cuda() if request.param == "cuda" else standin.strict_mps():
        yield request.param
