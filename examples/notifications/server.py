"""The backend of docs/tutorial.md: it signs each user's JWT, and publishes their notifications."""

import os
import re
import time

import httpx
import jwt
from flask import Flask, Response, request, send_file

LOCAL = "http://127.0.0.1:8080/channels/shop/notifications"
PUBLISH_URL = os.environ.get("PUBLISH_URL", LOCAL)
SUBSCRIBE_URL = os.environ.get("SUBSCRIBE_URL", LOCAL)
PUBLISH_TOKEN = os.environ.get("PUBLISH_TOKEN", "change-me")
JWT_KEY = os.environ.get("JWT_KEY", "change-me-to-32-or-more-random-bytes")

app = Flask(__name__)


def sign_jwt(user_id: str) -> str:
    now = int(time.time())
    return jwt.encode({"sub": user_id, "iat": now, "exp": now + 3600}, JWT_KEY, algorithm="HS256")


def escape_segment(user_id: str) -> str:
    reserved = r"[.*>~\s\x00-\x1f\x7f-\x9f]"
    return re.sub(reserved, lambda found: "".join(f"~{byte:02X}" for byte in found[0].encode()), user_id)


def notify(user_id: str, text: str) -> str:
    response = httpx.post(
        PUBLISH_URL,
        params={"topic": f"user.{escape_segment(user_id)}.inbox"},
        headers={"Authorization": f"Bearer {PUBLISH_TOKEN}"},
        json={"text": text},
    )
    if response.is_error:
        raise RuntimeError(response.text)
    return response.text


def current_user() -> str:
    """This stands in for your sign-in. A real app takes the user from its session, and never from the URL."""
    return request.args.get("user", "guest")


@app.get("/")
def page() -> Response:
    return send_file("page.html")


@app.get("/page.js")
def script() -> Response:
    return send_file("page.js")


@app.get("/subscription")
def subscription() -> dict[str, str]:
    return {"url": SUBSCRIBE_URL, "jwt": sign_jwt(current_user())}


@app.post("/notify")
def send() -> Response:
    try:
        return Response(notify(current_user(), request.get_data(as_text=True)), mimetype="application/json")
    except (RuntimeError, httpx.TransportError) as error:
        return Response(f"{error}\n", 502, mimetype="text/plain")


if __name__ == "__main__":
    app.run("127.0.0.1", 3000)
