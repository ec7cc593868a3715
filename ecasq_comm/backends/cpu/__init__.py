"""The codec's C++ back end, which is compiled into `_codec`."""

from pkgutil import extend_path

__path__ = extend_path(__path__, __name__)
