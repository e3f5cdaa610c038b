//! A refusal as a response.

use actix_web::{
    HttpRequest, HttpResponse,
    http::{ConnectionType, header},
};
use tidegate_core::channel::ChannelConfig;

use super::{cors, event_stream, publisher};
use crate::protocol::{
    control_event::{ControlEvent, retry_delay},
    encoding::Encoding,
    query::Query,
    refusal::{Kind, Reconnect, Refusal},
};

/// `is_stream` says that the request was for the stream's route.
pub fn response(
    request: &HttpRequest,
    refusal: &Refusal,
    config: Option<&ChannelConfig>,
    is_stream: bool,
) -> HttpResponse {
    let delay = retry_delay(config) + refusal.wait;
    let reads_events = is_stream && Query(request.query_string()).takes_control_events();
    let mut response = match refusal.kind {
        // Any other status stops an `EventSource` for good.
        Kind::Passing(why) if reads_events && event_stream::is_accepted(request) => {
            let mut response =
                HttpResponse::Ok().body(Encoding::default().render([ControlEvent::Reconnect { why, delay }]));
            *response.headers_mut() = event_stream::headers();
            response
        }
        kind => {
            let mut response = HttpResponse::build(kind.status());
            response.content_type("application/problem+json");
            response
                .insert_header((header::CACHE_CONTROL, "no-store"))
                .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
            match kind {
                Kind::Passing(_) => {
                    response.insert_header((header::RETRY_AFTER, delay.as_millis().div_ceil(1000).to_string()))
                }
                Kind::Unauthorized if !is_stream && publisher::may_await_challenge(request) => response
                    .append_header((header::WWW_AUTHENTICATE, "Bearer"))
                    .append_header((header::WWW_AUTHENTICATE, r#"Basic realm="tidegate", charset="UTF-8""#)),
                Kind::Unauthorized => response.insert_header((header::WWW_AUTHENTICATE, "Bearer")),
                Kind::WrongMethod(allowed) => response.insert_header((header::ALLOW, allowed)),
                _ => &mut response,
            };
            response.body(refusal.problem())
        }
    };
    cors::allow_anybody(request, response.headers_mut());
    if matches!(refusal.kind, Kind::Passing(Reconnect::Overloaded | Reconnect::RateLimited) | Kind::Timeout) {
        // Its descriptor is wanted for others.
        response.head_mut().set_connection_type(ConnectionType::Close);
    }
    response
}
