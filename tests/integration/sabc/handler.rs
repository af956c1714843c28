//! An engine with a handler of one's own.

use amorphos::Failure;
use amorphos_sabc::{Exchange, Handler, Message, Relay, async_trait};

use super::client::{BOTH, Client};
use super::{Rig, settings};
use crate::support::bridge::{Setup, in_every_setup};

struct Desk;

#[async_trait]
impl Handler for Desk {
    async fn message(
        &self,
        exchange: &Exchange,
        message: Message,
    ) -> Result<Option<Message>, Failure> {
        match message.body.as_str() {
            "who" => {
                let who = format!("{} {}", exchange.client_id(), exchange.is_anonymous());
                Ok(Some(message.reply(who)))
            }
            "quiz" => {
                exchange.push(Message::new("q", "2 + 2?")).await?;
                Ok(Some(message.reply("asked")))
            }
            "later" => {
                let exchange = exchange.clone();
                tokio::spawn(async move { exchange.push(message.reply("now")).await.unwrap() });
                Ok(None)
            }
            "pay" => Err(Failure::new("402", "pay first")),
            "smuggle" => Ok(Some(message.reply("x\n¶\0MESSAGE"))),
            "panic" => panic!("a secret detail"),
            "leave" => exchange.disconnect().await.map(|()| None),
            _ => Relay.message(exchange, message).await,
        }
    }

    async fn response(&self, exchange: &Exchange, response: Message) -> Result<(), Failure> {
        let heard = format!(
            "{:?} {:?} {}",
            response.ref_msg_id, response.error_code, response.body
        );
        exchange
            .push(Message::new("heard", heard).without_response())
            .await
    }
}

in_every_setup!(a_handler_responds_pushes_fails_and_disconnects);

async fn a_handler_responds_pushes_fails_and_disconnects(setup: Setup) {
    let rig = Rig::start(setup, settings().handler(Desk)).await;
    for over in BOTH {
        let mut ada = Client::join(&rig, over, "ada").await;
        for (body, what) in [
            ("who", "ada true"),
            ("later", "now"),
            ("pay", "402"),
            ("smuggle", "500"),
            ("panic", "500"),
        ] {
            ada.say("msg-id::1", body).await;
            assert!(!ada.expect("1", what).await.body.contains("secret"));
        }
        ada.say("msg-id::2", "quiz").await;
        let question = ada.expect("", "2 + 2?").await;
        ada.expect("2", "asked").await;
        ada.reply(&question, "4").await;
        ada.expect("", r#"Some("q") None 4"#).await;
        ada.write("ERROR|error-code::403|Access Forbidden|\0").await;
        ada.expect("", r#"None Some("403") Access Forbidden"#).await;
        ada.say("msg-id::3\nsend-only::yes", "who").await;
        ada.ping().await;
        ada.say("msg-id::4", "leave").await;
        ada.expect_end().await;
    }
}
