//! A shop's HTTP server. `--pool` chooses whose `spawn_blocking` runs its blocking calls.

mod shop;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::routing::get;
use clap::{Parser, ValueEnum};
use shop::{Error, Shop};
use std::net::SocketAddr;
use std::sync::Arc;
use tokio::signal::unix::{SignalKind, signal};

#[derive(Clone, Copy, ValueEnum)]
enum Pool {
    Tokio,
    Pwqr,
}

/// Serves /customer/ID, /file/ID, /report and /health from made-up data in a temporary folder.
#[derive(Parser)]
struct Args {
    /// Whose blocking pool to use
    #[arg(long, default_value = "pwqr")]
    pool: Pool,
    /// Port 0 picks a free one
    #[arg(long, default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
}

#[derive(Clone)]
struct App {
    pool: Pool,
    shop: Arc<Shop>,
}

impl App {
    /// Runs a blocking call off the runtime. This is all that differs between the two pools.
    async fn run<T: Send + 'static>(
        self,
        call: impl FnOnce(&Shop) -> Result<Option<T>, Error> + Send + 'static,
    ) -> Result<T, (StatusCode, String)> {
        let job = move || call(&self.shop);
        let answer = match self.pool {
            Pool::Tokio => tokio::task::spawn_blocking(job).await.map_err(Error::from),
            Pool::Pwqr => pwqr_core::tokio::spawn_blocking(job).await.map_err(Error::from),
        };
        match answer.and_then(|answer| answer) {
            Ok(found) => found.ok_or((StatusCode::NOT_FOUND, "not found\n".into())),
            Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n"))),
        }
    }
}

fn routes() -> Router<App> {
    let customer =
        async |State(app): State<App>, Path(id)| app.run(move |it| it.customer(id)).await;
    let report = async |State(app): State<App>| app.run(|shop| shop.report().map(Some)).await;
    let file = async |State(app): State<App>, Path(id)| {
        let body = app.run(move |shop| shop.compressed_file(id)).await;
        body.map(|body| ([(header::CONTENT_ENCODING, "deflate")], body))
    };
    Router::new()
        .route("/customer/{id}", get(customer))
        .route("/file/{id}", get(file))
        .route("/report", get(report))
        .route("/health", get(async || "ok\n"))
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let Args { pool, listen } = Args::parse();
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let listener = tokio::net::TcpListener::bind(listen).await?;
    let folder = tempfile::tempdir()?;
    let app = App { pool, shop: Arc::new(Shop::create(folder.path())?) };
    println!("http://{}", listener.local_addr()?);
    tokio::select! {
        served = axum::serve(listener, routes().with_state(app)) => served?,
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    Ok(())
}
