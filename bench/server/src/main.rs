//! A shop's HTTP server, whose blocking calls go to tokio's pool or to pwqr's.

mod offload;
mod shop;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::routing::{get, post};
use clap::Parser;
use offload::{Dependency, Offload};
use shop::{Error, Shop};
use std::net::SocketAddr;
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};

/// Serves /customer/ID, /file/ID, /report, /stock/ID and /health from made-up data in a temporary
/// folder. A POST to /outage/MS makes the warehouse behind /stock hang for that long. A client may
/// say when it will give up, in the header x-timeout-ms.
#[derive(Parser)]
struct Args {
    #[command(flatten)]
    offload: offload::Options,
    /// Port 0 picks a free one
    #[arg(long, default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
}

struct App {
    offload: Offload,
    shop: Shop,
}

impl App {
    async fn run<T: Send + 'static>(
        &'static self,
        dependency: Dependency,
        headers: HeaderMap,
        call: impl FnOnce(&Shop) -> Result<Option<T>, Error> + Send + 'static,
    ) -> Result<T, (StatusCode, String)> {
        let millis = headers.get("x-timeout-ms").and_then(|it| it.to_str().ok()?.parse().ok());
        let timeout = millis.map(Duration::from_millis);
        match self.offload.run(dependency, timeout, || call(&self.shop)).await {
            Ok(Some(Ok(found))) => found.ok_or((StatusCode::NOT_FOUND, "not found\n".into())),
            Ok(None) => Err((StatusCode::SERVICE_UNAVAILABLE, "too busy\n".into())),
            Ok(Some(Err(error))) | Err(error) => {
                Err((StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")))
            }
        }
    }
}

fn routes() -> Router<&'static App> {
    type Shared = State<&'static App>;
    let customer = async |State(app): Shared, Path(id), headers| {
        app.run(Dependency::Queries, headers, move |shop| shop.customer(id)).await
    };
    let report = async |State(app): Shared, headers| {
        app.run(Dependency::Reports, headers, |shop| shop.report().map(Some)).await
    };
    let file = async |State(app): Shared, Path(id), headers| {
        let body = app.run(Dependency::Files, headers, move |shop| shop.compressed_file(id)).await;
        body.map(|body| ([(header::CONTENT_ENCODING, "deflate")], body))
    };
    let stock = async |State(app): Shared, Path(id), headers| {
        app.run(Dependency::Warehouse, headers, move |shop| shop.stock(id).map(Some)).await
    };
    let outage = async |State(app): Shared, Path(ms)| {
        app.shop.begin_outage(Duration::from_millis(u32::into(ms)))
    };
    Router::new()
        .route("/customer/{id}", get(customer))
        .route("/file/{id}", get(file))
        .route("/report", get(report))
        .route("/stock/{id}", get(stock))
        .route("/outage/{ms}", post(outage))
        .route("/health", get(async || "ok\n"))
}

async fn serve(Args { offload, listen }: Args) -> Result<(), Error> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let socket = if listen.is_ipv4() {
        tokio::net::TcpSocket::new_v4()
    } else {
        tokio::net::TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    socket.bind(listen)?;
    // Clients that time out come back on new connections, in bursts.
    let (listener, folder) = (socket.listen(4096)?, tempfile::tempdir()?);
    let app = App { offload: Offload::new(offload), shop: Shop::create(folder.path())? };
    println!("http://{}", listener.local_addr()?);
    tokio::select! {
        served = axum::serve(listener, routes().with_state(Box::leak(Box::new(app)))) => served?,
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    Ok(())
}

fn main() -> Result<(), Error> {
    let (args, mut runtime) = (Args::parse(), tokio::runtime::Builder::new_multi_thread());
    runtime.enable_all().max_blocking_threads(args.offload.max_blocking_threads.into());
    let runtime = runtime.build()?;
    let served = runtime.block_on(serve(args));
    runtime.shutdown_background();
    served
}
