import pytest

from sparse4d.client import Client
from tests.client.helpers import stop_everything


@pytest.fixture
def client(service):
    with Client(service.url) as client:
        yield client
        stop_everything(client)
