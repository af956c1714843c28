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
mod rates;
mod services;
mod simulation;
