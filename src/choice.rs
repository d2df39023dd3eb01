//! The names by which users choose a variant of an enum, and by which results report one.

/// Gives an enum `NAMES`, `Display`, `FromStr` and a conversion to `String` for serde, from one list.
macro_rules! names {
    ($choice:ident, $what:literal: $($variant:ident $name:literal),*) => {
        impl $choice {
            pub(crate) const NAMES: &[&str] = &[$($name),*];
        }

        impl std::fmt::Display for $choice {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.pad(match self { $(Self::$variant => $name),* })
            }
        }

        impl std::str::FromStr for $choice {
            type Err = $crate::error::Error;

            fn from_str(name: &str) -> $crate::error::Result<Self> {
                match name {
                    $($name => Ok(Self::$variant),)*
                    _ => Err($crate::error::Error::options(format!(
                        "there is no {} {name:?}; choose from {}", $what, Self::NAMES.join(", ")
                    ))),
                }
            }
        }

        #[doc(hidden)]
        impl From<$choice> for String {
            fn from(choice: $choice) -> Self {
                choice.to_string()
            }
        }
    };
}

pub(crate) use names;
