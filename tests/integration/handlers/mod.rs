//! What the engine gives an application: middleware, deadlines, cancellation and back-pressure.

mod back_pressure;
mod chains;
mod crews;
mod deadlines;
mod middleware;
mod testing;

use amorphos::{Error, Protocol, Service};

/// The protocol `shop`, with this one service.
fn shop<S>(service: Service<S>) -> Protocol {
    Protocol::new("shop", "1.0.0").service(service)
}

fn code<T: std::fmt::Debug>(outcome: Result<T, Error>) -> String {
    outcome.unwrap_err().code().unwrap().to_owned()
}
