//! `Debug` for types that hold passwords, tokens or sockets.

/// Implements `Debug` with only the given fields. It is for this project's own bridges.
#[doc(hidden)]
#[macro_export]
macro_rules! debug_only {
    ($($name:ident $(<$($parameter:tt),*>)? { $($field:ident),* })*) => {$(
        impl$(<$($parameter),*>)? ::std::fmt::Debug for $name$(<$($parameter),*>)? {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                f.debug_struct(stringify!($name))
                    $(.field(stringify!($field), &self.$field))*
                    .finish_non_exhaustive()
            }
        }
    )*};
}
