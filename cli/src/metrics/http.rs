//! Serving one page at `/metrics`.

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{ALLOW, CONTENT_TYPE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, http};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, Semaphore};

/// Clients get no more than this, so that descriptors are left for reading processes.
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_LIMIT: Duration = Duration::from_secs(30);
const HEADER_LIMIT: Duration = Duration::from_secs(5);
/// The pause after a connection could not be accepted.
const RETRY: Duration = Duration::from_millis(100);

/// Scrapes take turns at it, and one whose client has gone leaves the line.
type Page = Arc<Mutex<dyn Fn() -> io::Result<Vec<u8>> + Send>>;

async fn answer<B>(request: Request<B>, page: Page) -> http::Result<Response<Full<Bytes>>> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            let page = page.lock_owned().await;
            match tokio::task::spawn_blocking(move || (*page)())
                .await
                .unwrap_or_else(|it| Err(it.into()))
            {
                Ok(page) => (StatusCode::OK, page),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n").into()),
            }
        }
        (_, "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, Vec::new()),
        _ => (StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".into()),
    };
    let response = Response::builder().status(status).header(ALLOW, "GET, HEAD");
    response.header(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8").body(body.into())
}

/// Returns only if it cannot start.
pub(super) fn serve(
    listener: std::net::TcpListener,
    page: impl Fn() -> io::Result<Vec<u8>> + Send + 'static,
) -> io::Result<()> {
    let (page, places): (Page, _) =
        (Arc::new(Mutex::new(page)), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    runtime.block_on(async {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        loop {
            let place = places.clone().acquire_owned().await;
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(RETRY).await;
                continue;
            };
            let page = page.clone();
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_LIMIT)
                .keep_alive(false)
                .serve_connection(
                    TokioIo::new(stream),
                    service_fn(move |it| answer(it, page.clone())),
                );
            tokio::spawn(async move {
                let _ = tokio::time::timeout(CONNECTION_LIMIT, connection).await;
                drop(place);
            });
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;
    use std::net::{Shutdown, TcpListener, TcpStream};
    use std::sync::mpsc::channel;

    #[test]
    fn no_page_is_made_for_a_client_that_has_gone() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let ((begin, begun), (finish, pages)) = (channel(), channel::<&str>());
        let page = move || {
            begin.send(()).unwrap();
            Ok(pages.recv().unwrap().into())
        };
        std::thread::spawn(move || serve(listener, page));
        let request = || {
            let mut client = TcpStream::connect(address).unwrap();
            client.write_all(b"GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
            client
        };

        let first = request();
        begun.recv().unwrap();
        for impatient in [(); 5].map(|()| request()) {
            impatient.shutdown(Shutdown::Write).unwrap();
            assert_eq!(io::read_to_string(impatient).unwrap(), "");
        }
        for (client, page) in [(first, "first"), (request(), "second")] {
            finish.send(page).unwrap();
            assert!(io::read_to_string(client).unwrap().ends_with(page));
        }
    }
}
