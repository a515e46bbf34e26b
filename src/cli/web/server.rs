//! HTTP: the page, its two sources of JSON, and the metrics.

use std::convert::Infallible;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;

use super::guard::Guard;
use super::poller::Poller;

const PAGE: &str = include_str!("page/page.html");
const STYLE: &str = include_str!("page/page.css");
const SCRIPT: &str = concat!(
    include_str!("page/text.js"),
    include_str!("page/verdict.js"),
    include_str!("page/backings.js"),
    include_str!("page/repair.js"),
    include_str!("page/space.js"),
    include_str!("page/lists.js"),
    include_str!("page/main.js"),
);
/// Nothing runs or loads but the page's own two files, even if a name were taken for markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const TEXT: &str = "text/plain; charset=utf-8";

const MAX_CONNECTIONS: usize = 1000;
const MAX_HEADERS_LEN: usize = 16 << 10;
/// A connection serves one request, and is closed after this long, however far that has got.
const TIME_LIMIT: Duration = Duration::from_secs(30);
const TIME_FOR_HEADERS: Duration = Duration::from_secs(5);

struct Site {
    guard: Guard,
    poller: Arc<Poller>,
}

fn response(code: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = code;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::ALLOW, "GET, HEAD"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

impl Site {
    async fn answer(&self, request: Parts) -> Response<Full<Bytes>> {
        if let Err(why) = self.guard.check(&request) {
            return response(StatusCode::FORBIDDEN, TEXT, format!("{why}\n"));
        } else if ![Method::GET, Method::HEAD].contains(&request.method) {
            return response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "This page changes nothing.\n");
        }
        let (kind, body): (_, Bytes) = match request.uri.path() {
            "/" => ("text/html; charset=utf-8", PAGE.replace("{token}", self.guard.token()).into()),
            "/page.css" => ("text/css; charset=utf-8", STYLE.into()),
            "/page.js" => ("text/javascript; charset=utf-8", SCRIPT.into()),
            "/state" => {
                self.poller.note_a_viewer();
                ("application/json", self.poller.answer().await.state)
            }
            "/records" => ("application/json", self.poller.records()),
            "/metrics" => match self.poller.answer().await.metrics {
                Some(metrics) => ("text/plain; version=0.0.4; charset=utf-8", metrics),
                None => {
                    return response(
                        StatusCode::SERVICE_UNAVAILABLE,
                        TEXT,
                        "The mount has gone, or does not answer.\n",
                    );
                }
            },
            _ => return response(StatusCode::NOT_FOUND, TEXT, "There is no such page.\n"),
        };
        response(StatusCode::OK, kind, body)
    }

    async fn converse(&self, stream: tokio::net::TcpStream) {
        let service =
            service_fn(|request: Request<_>| async { Ok::<_, Infallible>(self.answer(request.into_parts().0).await) });
        let mut settings = http1::Builder::new();
        settings.timer(TokioTimer::new()).header_read_timeout(TIME_FOR_HEADERS).max_buf_size(MAX_HEADERS_LEN);
        settings.keep_alive(false).half_close(true);
        // A client that goes away is its own concern.
        let _ = tokio::time::timeout(TIME_LIMIT, settings.serve_connection(TokioIo::new(stream), service)).await;
    }
}

/// Serves until the process is ended.
pub fn serve(listener: TcpListener, guard: Guard, mountpoint: PathBuf) -> std::io::Result<Infallible> {
    let site = Arc::new(Site { guard, poller: Poller::start(mountpoint) });
    listener.set_nonblocking(true)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (listener, places) =
            (tokio::net::TcpListener::from_std(listener)?, Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        loop {
            let place = places.clone().acquire_owned().await.expect("nothing closes it");
            let Ok((stream, _)) = listener.accept().await else {
                // Descriptors have run out, until some connection ends.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let site = site.clone();
            tokio::spawn(async move {
                site.converse(stream).await;
                drop(place);
            });
        }
    })
}
