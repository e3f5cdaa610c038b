//! Serves the app over HTTP/2. actix's own dispatcher would keep a task for each stream, and doesn't
//! notice a stream that is reset while its body waits.

use std::{
    cell::RefCell,
    future::poll_fn,
    net::SocketAddr,
    pin::pin,
    rc::Rc,
    task::{Context, Poll},
    time::Duration,
};

use actix_http::{
    HttpMessage, Request,
    body::{BodySize, MessageBody},
};
use actix_service::Service;
use bytes::Bytes;
use h2::{
    Ping, PingPong, RecvStream,
    server::{Builder, SendResponse},
};
use http::Method;
use tokio::{
    task::spawn_local,
    time::{Instant, sleep, timeout},
};

use super::{
    context::{HEAD_TIME, IDLE_TIME, ServerContext},
    malformed,
};
use crate::{
    http::{Secure, caller::head_size},
    link::{Accepted, Handover, PATIENCE, Socket, poll_send_http2},
    shares::{QueuePlace, Standing, pace},
};

const MOST_STREAMS: u32 = 1000;
const MOST_HEAD_BYTES: usize = 128 * 1024;
/// Past this h2 itself refuses a head, and names no cause.
const MOST_HEAD_BYTES_READ: u32 = 256 * 1024;
const SEND_BUFFER: usize = 64 * 1024;
/// What a client may send ahead of our reading, on a stream and on a connection.
const WINDOW: u32 = 256 * 1024;
/// A PING is sent this often, and has this long to be answered.
const PING_TIME: Duration = Duration::from_secs(20);

/// Reading and writing frames takes the time of the channel that has claimed the connection.
pub async fn serve(server: Rc<ServerContext>, mut socket: Socket, peer: SocketAddr, client: Rc<Accepted>) {
    {
        let (mut frames, mut place) = (pin!(serve_frames(&server, &mut socket, peer, &client)), QueuePlace::default());
        let in_turn = poll_fn(|cx| match client.account() {
            Some(account) => place.poll(&account, &mut Standing::Known, cx, frames.as_mut()),
            None => place.poll(&server.nobody, &mut Standing::Stranger, cx, frames.as_mut()),
        });
        client.ended.run_until_cancelled(in_turn).await;
    }
    if client.is_evicted() {
        socket.reset_when_dropped();
    }
}

async fn serve_frames(server: &Rc<ServerContext>, socket: &mut Socket, peer: SocketAddr, client: &Rc<Accepted>) {
    let is_tls = socket.is_tls();
    socket.give_up_when_unacknowledged();
    let mut settings = Builder::new();
    settings
        .max_concurrent_streams(MOST_STREAMS)
        .max_header_list_size(MOST_HEAD_BYTES_READ)
        .max_send_buffer_size(SEND_BUFFER);
    settings.initial_window_size(WINDOW).initial_connection_window_size(WINDOW);
    let Ok(Ok(mut connection)) = timeout(HEAD_TIME, settings.handshake(socket)).await else { return };
    let Some(pings) = connection.ping_pong() else { return };
    let in_use = Rc::new(());
    let (mut dead, mut draining) = (pin!(until_dead(pings)), pin!(server.draining.cancelled()));
    let (mut idle, mut leaving) = (pin!(sleep(IDLE_TIME)), false);
    loop {
        tokio::select! {
            biased;
            accepted = connection.accept() => {
                let Some(Ok((request, response))) = accepted else { return };
                idle.as_mut().reset(Instant::now() + IDLE_TIME);
                let request = convert(request, peer, is_tls);
                spawn_local(exchange(server.clone(), request, response, client.clone(), in_use.clone()));
                pace().await;
                continue;
            }
            () = &mut dead => return,
            () = &mut draining, if !leaving => {}
            () = &mut idle, if !leaving => {
                if Rc::strong_count(&in_use) > 1 {
                    idle.as_mut().reset(Instant::now() + IDLE_TIME);
                    continue;
                }
            }
        }
        // GOAWAY: open streams go on, and new ones find another connection.
        connection.graceful_shutdown();
        leaving = true;
    }
}

async fn until_dead(mut pings: PingPong) {
    loop {
        sleep(PING_TIME).await;
        if !matches!(timeout(PING_TIME, pings.ping(Ping::opaque())).await, Ok(Ok(_))) {
            return;
        }
    }
}

fn convert(request: http::Request<RecvStream>, peer: SocketAddr, is_tls: bool) -> Request {
    let (parts, body) = request.into_parts();
    let mut request = Request::with_payload(body.into());
    let head = request.head_mut();
    (head.uri, head.method, head.version) = (parts.uri, parts.method, parts.version);
    (head.headers, head.peer_addr) = (parts.headers.into(), Some(peer));
    if is_tls {
        request.extensions_mut().insert(Secure);
    }
    request
}

async fn exchange(
    server: Rc<ServerContext>,
    request: Request,
    response: SendResponse<Bytes>,
    connection: Rc<Accepted>,
    in_use: Rc<()>,
) -> Option<()> {
    let (response, is_head) = (Rc::new(RefCell::new(Some(response))), request.head().method == Method::HEAD);
    request.extensions_mut().insert(Handover::Http2 { response: response.clone(), connection, in_use: in_use.clone() });
    let reset = |cx: &mut Context<'_>| {
        response.borrow_mut().as_mut().map_or(Poll::Pending, |open| open.poll_reset(cx).map(drop))
    };
    let answer = match head_size(request.head()) {
        ..=MOST_HEAD_BYTES => tokio::select! {
            biased;
            answer = server.app.call(request) => answer.ok()?.into_parts().1,
            () = poll_fn(reset) => return None,
        },
        _ => malformed::response(&malformed::head_too_large()).map_into_boxed_body(),
    };
    let mut response = response.take()?;
    let (head, content) = answer.into_parts();
    let is_empty = is_head || matches!(content.size(), BodySize::None | BodySize::Sized(0));
    let mut parts = http::Response::new(());
    *parts.status_mut() = head.status();
    parts.headers_mut().extend(head.headers().clone());
    let (mut stream, mut content) = (response.send_response(parts, is_empty).ok()?, pin!(content));
    if is_empty {
        return Some(());
    }
    // The pieces are never copied, so an answer counts against its channel until h2 has written the last.
    while let Some(pieces) = poll_fn(|cx| content.as_mut().poll_next(cx)).await {
        let mut rest = pieces.ok()?;
        while !rest.is_empty() {
            let mut piece = rest.split_to(rest.len().min(SEND_BUFFER));
            timeout(PATIENCE, poll_fn(|cx| poll_send_http2(&mut stream, cx, &mut piece))).await.ok()?.ok()?;
        }
    }
    stream.send_data(Bytes::new(), true).ok()
}
