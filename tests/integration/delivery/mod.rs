//! Durable sends and durable actions.

mod batches;
mod both;
mod chaos;
mod clocks;
mod diary;
mod expiry;
mod full_disk;
mod ordered;
mod owner;
mod pacing;
mod quota;
mod rates;
mod refusals;
mod services;
mod simulation;
