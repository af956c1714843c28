#![no_main]
//! A canonical host name is its own canonical form, and is covered by itself as a pattern.

use amorphos::{Address, HostList, HostName};

libfuzzer_sys::fuzz_target!(|text: &str| {
    _ = (text.parse::<Address>(), HostList::new([text]));
    if let Ok(name) = text.parse::<HostName>() {
        assert_eq!(name.as_str().parse(), Ok(name.clone()));
        assert!(HostList::new([&name]).unwrap().contains(&name));
    }
});
