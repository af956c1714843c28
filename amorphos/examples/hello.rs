//! A complete host with one handler.
//!
//! Run it, and from another host set up with `amorphos init localhost:9443`:
//! `amorphos call localhost:8443 hello door greet '{"name": "Ada"}'`

use amorphos::{Context, Failure, Protocol, Service};
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Deserialize)]
struct Visitor {
    name: String,
}

async fn greet(cx: Context, visitor: Visitor) -> Result<Value, Failure> {
    let from = cx.sender().host(); // verified, never merely claimed
    Ok(json!({"text": format!("hello, {} of {from}", visitor.name)}))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let door = Service::new("door").action("greet", greet);
    let hello = Protocol::new("hello", "1.0.0").service(door);
    let config = amorphos::dev::config("localhost:8443")?;
    let host = amorphos::builder(config).protocol(hello).start().await?;
    Ok(host.run().await?)
}
