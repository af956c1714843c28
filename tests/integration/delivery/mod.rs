//! Durable sends and durable actions.

mod both;
mod diary;
mod pacing;
mod simulation;
