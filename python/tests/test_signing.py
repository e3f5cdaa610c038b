from datetime import timedelta

import jwt
import pytest
from cluster import KEY

from tidegate import sign_token


def test_the_gateway_takes_a_jwt_signed_with_the_same_file(cluster, tmp_path):
    def status(token, topic):
        query = {"topic": topic, "token": token}
        return cluster.http.get(f"{cluster.channel('private')}/events", params=query).status_code

    (tmp_path / "key").write_bytes(KEY)
    for key in tmp_path / "key", KEY, KEY.decode():
        token = sign_token(key, subject="ann", claims={"topics": ["news"]})
        assert [status(token, topic) for topic in ("user.ann", "news", "user.bob")] == [200, 200, 403]
    assert status(sign_token(KEY.strip(), subject="ann"), "user.ann") == 401


@pytest.mark.parametrize(("options", "seconds"), [({}, 3600), ({"expires_in": timedelta(minutes=5)}, 300)])
def test_a_jwt_expires(options, seconds):
    claims = jwt.decode(sign_token(KEY, **options), KEY, ["HS256"])
    assert (claims.keys(), claims["exp"] - claims["iat"]) == ({"exp", "iat"}, seconds)


@pytest.mark.parametrize(
    ("key", "options", "message"),
    [
        ("", {}, "empty"),
        (KEY, {"expires_in": 0}, "positive"),
        (KEY, {"claims": {"exp": 1}}, "may not have exp"),
        (KEY, {"claims": {"iat": 1}}, "may not have iat"),
        (KEY, {"subject": "ann", "claims": {"sub": "bob"}}, "may not have sub"),
    ],
)
def test_a_slip_is_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        sign_token(key, **options)
