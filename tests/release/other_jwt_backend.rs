//! An application that uses jsonwebtoken with the backend that Amorphos does not. jsonwebtoken panics
//! when it has two backends and none is installed, so the host must neither turn one on nor install one.

use amorphos::dev::Loopback;
use amorphos::{Context, Protocol, Service};
use jsonwebtoken::{DecodingKey, EncodingKey, Header, Validation};
use serde_json::{Value, json};

type Outcome = Result<(), Box<dyn std::error::Error>>;

fn use_own_token() -> Outcome {
    let secret = b"the application's own secret, of 32 bytes or more";
    let claims = json!({"sub": "ada", "exp": jsonwebtoken::get_current_timestamp() + 3600});
    let key = EncodingKey::from_secret(secret)?;
    let token = jsonwebtoken::encode(&Header::default(), &claims, &key)?;
    let key = DecodingKey::from_secret(secret)?;
    let read = jsonwebtoken::decode::<Value>(&token, &key, &Validation::default())?;
    assert_eq!(read.claims, claims);
    Ok(())
}

#[tokio::main]
async fn main() -> Outcome {
    use_own_token()?;
    let names = ["a.example", "b.example"];
    let loopback = Loopback::new(names)?;
    let mut hosts = Vec::new();
    for name in names {
        let door = Service::new("door").action("greet", async |cx: Context, (): ()| {
            Ok(json!({"hello": cx.sender().host()}))
        });
        let builder = amorphos::builder(loopback.config(name)?.connections(["https-jwt"]));
        let hello = Protocol::new("hello", "1.0.0").service(door);
        hosts.push(builder.protocol(hello).start().await?);
    }
    for (from, to) in [(0, 1), (1, 0)] {
        let action = format!("{}/hello/door/greet", names[to]);
        let greeting: Value = hosts[from].call(action.as_str(), &()).await?;
        assert_eq!(greeting, json!({"hello": names[from]}));
    }
    use_own_token()
}
