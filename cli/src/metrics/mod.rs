//! `metrics`: for Prometheus, printed once or served.

mod http;
mod text;

use crate::args::{Format, Selection};
use crate::census::Census;
use crate::failure::{Exit, Failure, Outcome};
use pwqr_core::control::Json;
use std::io::Write;
use std::net::{SocketAddr, TcpListener};

pub fn print(selection: &Selection, format: Format, out: &mut dyn Write) -> Outcome {
    if format.json {
        return Ok(writeln!(out, "{:#}", Json(Census::take(selection)?.to_json()))?);
    }
    let mut census = Census::with_failures(selection)?;
    text::write(&census, out)?;
    census.check(selection)?;
    census.failures.iter().for_each(|(_, error)| crate::complain(error));
    Ok(())
}

pub fn serve(selection: Selection, address: SocketAddr, out: &mut dyn Write) -> Outcome {
    let listener = TcpListener::bind(address).map_err(|error| {
        Failure::new(Exit::Failure, format!("cannot listen on {address}: {error}"))
    })?;
    writeln!(out, "serving http://{}/metrics", listener.local_addr()?)?;
    let page = move || {
        let mut page = Vec::new();
        text::write(&Census::with_failures(&selection)?, &mut page).map(|()| page)
    };
    Ok(http::serve(listener, page)?)
}
