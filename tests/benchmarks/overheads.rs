//! What a call costs beside its time on the wire: allocations, and the daemon's log.

use tracing::level_filters::LevelFilter;

use crate::load::{self, Handler, ROUNDS, median, verdict};
use crate::process::figures;
use crate::{calls, logging};

/// Prints the allocations for each call, at both hosts and in the benchmark's own job together.
fn count_allocations(handler: Handler) {
    const CALLS: u64 = 256;
    // Only this thread's are counted.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let call = runtime.block_on(calls::ours("phoenix-channel", handler));
    let rounds = || {
        (0..100).for_each(|_| {
            _ = runtime.block_on(futures_util::future::join_all((0..CALLS).map(&*call)))
        })
    };
    rounds();
    let each = allocation_counter::measure(rounds).count_total as f64 / (100 * CALLS) as f64;
    println!("allocations for each call, with a handler that {handler:?}: {each:.1}");
}

/// Prints the rate of calls. A process has one subscriber, so each measurement needs its own.
pub(crate) async fn rate(has_log: bool) {
    let _log = has_log.then(|| logging::start(LevelFilter::INFO, false, None));
    let call = calls::ours("phoenix-channel", Handler::Echoes).await;
    load::round(&call, 256).await;
    println!("{}", load::round(&call, 256).await.per_second);
}

pub(crate) fn compare() {
    for handler in [Handler::Echoes, Handler::Yields] {
        std::thread::spawn(move || count_allocations(handler))
            .join()
            .unwrap();
    }
    let rate = |has_log| figures::<1>(&format!("calls-with-log={has_log}"))[0];
    let ratios = Vec::from_iter((0..ROUNDS).map(|_| rate(true) / rate(false)));
    println!("in each round: {ratios:.2?}");
    verdict(
        "calls with the daemon's log, over those without",
        median(ratios, |ratio| *ratio),
        0.9..,
    );
}
